"""FMI: export our model as an FMU, and load anyone's."""

"""From a file's rows and their times to the scenario's samples."""

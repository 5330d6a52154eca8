"""Processes that do nothing but exchange frames with a rig, and the run's handle on one."""

"""The report of one run or several: an offline page, and figures for papers."""

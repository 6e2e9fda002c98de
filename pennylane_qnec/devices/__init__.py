"""The qnec.mixed and qnec.ibm devices."""

"""From a cluster's file to the script of a job."""

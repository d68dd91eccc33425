"""What outlasts the process: the state file, the memory in it, and the use of quotas."""

"""What the daemon says about itself: its log, its state file and its metrics."""

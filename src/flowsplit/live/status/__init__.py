"""What the daemon tells people: its log, its events, its status, its metrics and its page."""

"""What an owner asks for around the loop: a first config, trials, reloads, draining, removal."""

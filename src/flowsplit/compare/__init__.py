"""The main job: traffic through one router under each policy, and which to choose."""

"""Edge Stream Balance (Zhou, Chen, Zhou and Zhang): edge routers pick each stream's waypoints."""

"""The router's config file, and the plan that is made from it."""

"""Which paths traffic takes: tiers, quotas, rules and bins. decider.py is the way in."""

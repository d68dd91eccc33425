"""Which tunnels carry what. `decider.TunnelDecider` is the entry point."""

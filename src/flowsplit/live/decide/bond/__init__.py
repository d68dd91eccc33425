"""How the relay is to be used. `decider.BondDecider` is the entry point."""

"""Our nftables tables, as text. Nothing here touches the kernel."""

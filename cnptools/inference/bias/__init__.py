"""The bias of a fit to leading order, and when to warn of it."""

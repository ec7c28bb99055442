"""Many chains on devices: the compiled loop, starts, draws and the simulation budget."""

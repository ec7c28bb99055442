"""Where and for how long a run goes: devices, threads and deadlines."""

"""From Python to compiled programs: traces, their caches, and the choices for each device."""

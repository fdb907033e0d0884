"""The stages between an observation and its restoration. None imports a later one."""

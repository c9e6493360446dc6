"""The flags of every command, and a module that runs each."""

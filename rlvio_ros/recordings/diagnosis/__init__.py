"""What a recording holds, what is wrong with it, and a configuration to start from."""

"""What a posterior says: risks, flags, checks and comparisons."""

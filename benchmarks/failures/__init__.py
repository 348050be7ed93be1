"""What the fault benchmark runs on."""

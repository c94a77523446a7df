"""The simulator: a plant, simulated peripherals, and ways to run the firmware against them."""

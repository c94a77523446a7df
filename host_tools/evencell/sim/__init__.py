"""The simulator: scenarios, a plant and simulated peripherals, and the firmware's runs against them."""

"""Speed and size of the firmware and the simulator. docs/performance.md has the method."""

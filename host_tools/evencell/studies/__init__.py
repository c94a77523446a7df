"""Questions that take several runs or a closer look: comparison, gate waveforms and benchmarks."""

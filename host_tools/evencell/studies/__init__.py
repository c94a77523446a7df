"""Questions that take several runs or a closer look: comparisons, sweeps, waveforms and benchmarks."""

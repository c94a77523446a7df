"""Host tools for the evencell battery-management firmware."""

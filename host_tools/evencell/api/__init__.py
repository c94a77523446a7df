"""What `import evencell` offers beyond the parts below it: `simulate` and the bench."""

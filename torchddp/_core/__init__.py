"""What every part needs: tensors, devices, memory, threads, files and warnings."""

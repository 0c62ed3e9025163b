"""How work is run: programs, batches, devices, time and jobs. It knows nothing of matchings."""

"""What a run will cost, before it is run: `gridfas plan`."""

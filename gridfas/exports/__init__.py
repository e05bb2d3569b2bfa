"""Write a dataset in the formats of other tools: `gridfas export`."""

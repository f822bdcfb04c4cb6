"""What leaves the product as files: results, histories and C."""

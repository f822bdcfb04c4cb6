"""What leaves the product as files: results, histories, C, FMUs and MATLAB matrices."""

"""The dominant eigenvectors of a column, by power iteration or by local eigen-sweeps."""

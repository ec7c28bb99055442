"""Linear and Gaussian fits, which are solved on the host in double precision."""

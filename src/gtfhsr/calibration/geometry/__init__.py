"""Where the HSI's pixels lie on the MSI, and how they are blurred."""

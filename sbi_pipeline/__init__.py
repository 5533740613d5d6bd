"""Neural posterior estimation, built on torch and sbi."""

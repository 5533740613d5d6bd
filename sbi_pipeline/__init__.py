"""The neural posterior, in torch and sbi."""

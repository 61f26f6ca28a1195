"""A `Design` to frozen estimates, one method a file. No pandas, no printing."""

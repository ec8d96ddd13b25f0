"""The three models and their posteriors."""

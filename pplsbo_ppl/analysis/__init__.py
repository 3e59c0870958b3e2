"""What a study and its surrogate say, as data. Nothing here renders."""

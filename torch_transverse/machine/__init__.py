"""What a run needs of the machine: its memory, and the settings of torch."""

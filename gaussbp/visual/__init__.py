"""Pictures, plots and the step-through page."""

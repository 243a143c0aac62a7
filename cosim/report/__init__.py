"""Reports: one offline page for one or several recordings, and plots and summaries for notebooks."""

"""Write tables and summaries as text, HTML, Markdown, LaTeX, Word and CSV."""

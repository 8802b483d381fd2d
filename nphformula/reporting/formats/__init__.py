"""Write tables and summaries as text, HTML, Markdown, LaTeX and CSV."""

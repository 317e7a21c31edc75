"""Reading and writing: tables, workbooks, rewards as text, saved files and reports."""

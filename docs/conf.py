project = "django-failover-mail"
exclude_patterns = ["_build"]
highlight_language = "python"
html_show_copyright = False

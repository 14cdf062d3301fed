"""Each module gives Markdown tables that set a paper's figures beside ours."""

"""For running the notebooks as tests."""

from nbclient.output_widget import OutputWidget

# nbclient echoes a widget's output on the socket where it awaits the cell's reply, and may then miss that
# reply and wait for ever (https://github.com/jupyter/nbclient/issues/312). No notebook reads the echo.
OutputWidget.sync_state = lambda self: None

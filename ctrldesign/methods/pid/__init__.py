"""PID with structural filters: the law as it is written, and its design to classical margins."""

"""What a stream's table needs beside its plain keys, and the checks across streams."""

"""Redis data types as pure logic over a `Keyspace`."""

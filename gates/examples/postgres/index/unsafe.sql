CREATE INDEX tickets_search ON tickets USING gin (to_tsvector('english', body));

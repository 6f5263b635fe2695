-- expect: pass
CREATE TABLE refunds (order_id int PRIMARY KEY, FOREIGN KEY (order_id) REFERENCES orders (id) ON DELETE CASCADE);
INSERT INTO refunds SELECT id FROM orders WHERE id <= 5;

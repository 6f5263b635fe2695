-- expect: breaking orders 1
CREATE TABLE refunds (order_id int PRIMARY KEY, FOREIGN KEY (order_id) REFERENCES orders (id));
INSERT INTO refunds SELECT id FROM orders WHERE id <= 5;

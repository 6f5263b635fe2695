version: 1
name: shop
rate: 50/s
connections: 2
setup: SET search_path = public
parameters:
  customer: SELECT id, email FROM customers
queries:
  - name: profile
    weight: 9
    sql: SELECT name FROM customers WHERE email = :customer.email
  - name: buy
    commit: false
    transaction:
      - UPDATE customers SET note = 'bought' WHERE id = :customer.id
      - INSERT INTO orders (customer_id, total, note) VALUES (:customer.id, 5, 'order ' || :unique)
